"""The likelihood of random intercepts whose crossed levels are too many for a dense matrix.

It takes rows in memory, with independent errors, and gives a likelihood and an estimate of its own
error. The major factor is eliminated in closed form, as always. The other large factors are the
*sparse* dummies, whose system is solved by conjugate gradients; only its log-determinant is
estimated. Small factors, such as the years, ride along as columns and are then absorbed exactly.
"""
