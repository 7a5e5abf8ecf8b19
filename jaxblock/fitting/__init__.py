"""The entry points `fit`, `fit_batch` and `fit_each`."""
