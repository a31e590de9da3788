"""What every estimator is, its simplest wrappers, and what follows from calling one: influence and deletion."""
