"""What goes back to the rows after a fit: effects, predictions, sandwiches, specification tests."""
