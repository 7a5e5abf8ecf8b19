"""The model that a partially replicated layout is made for, unless the user gives another."""

FORMULA = "~ treatment + rep + (1 | row) + (1 | col) + (1 | rep:col)"
RESIDUAL = "ar1(col):ar1(row) + nugget"
PARAMETERS = {"row": 0.5, "col": 0.1, "rep:col": 0.05, "ar1(col)": 0.4, "ar1(row)": 0.6, "nugget": 0.5, "residual": 1.0}
