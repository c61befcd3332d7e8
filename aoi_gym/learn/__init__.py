"""Training one agent on one problem."""
