"""Handing a fit over: its tables, as a workbook or a page. The command writes the same ones."""
