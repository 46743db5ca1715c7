"""Sandwiches, CR2, and Satterthwaite's and Kenward and Roger's tests."""
