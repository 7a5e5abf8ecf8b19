"""From a model and a response to an estimate, for one fit or inside a compiled program."""
