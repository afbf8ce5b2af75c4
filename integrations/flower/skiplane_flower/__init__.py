"""Carries Skiplane's federated rounds over Flower. Every rule of training and aggregating is in the npm package."""
