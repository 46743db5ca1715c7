"""What goes back to the rows after a fit: effects, predictions, margins and tests."""
