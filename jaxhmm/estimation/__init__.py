"""What every estimator minimises, and how a user's model and data become that."""
