"""The distributions of generalised models. A family is a log-density, whose derivatives come from autodiff."""
