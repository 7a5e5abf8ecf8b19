"""The whole analysis for many responses and many trials."""
