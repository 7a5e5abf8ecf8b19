"""One fitted trial and all that is reported of it. pandas out."""
