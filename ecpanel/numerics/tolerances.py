"""The tolerances that several modules share. One that serves a single module is named there."""

EPSILON = 1e-15  # the relative error of a few floating-point operations
ROUNDING = 1e-13  # the same after an elimination or a long sum; a smaller pivot is zero
DEPENDENT_ROWS = 1e-11  # an equation that others explain to this share adds nothing to them
# A ratio of variances, times a level's weight, at which effects count as fixed. It is finite so
# that one solution is picked where the levels are arbitrary, and stays clear of 1 / EPSILON.
UNSHRUNK = 1e11

# Thresholds for the decrement: the squared number of standard errors that are left to climb.
SETTLED = 1e-14  # where a climb stops
STALLED = 1e-10  # below this, a decrement that has stopped falling is rounding error
CONVERGED = 1e-8  # the largest that is reported as convergence
FLAT = 1e-6  # below this, a step's gain can be smaller than the rounding of the value
USABLE = 1e-4  # the largest for a restricted fit or a draw; it is about the error in a statistic
NEWTON_ZONE = 1.0  # scoring is safer than Newton's method further out
PROBED = 0.01  # the error allowed to the iterative solver, in standard errors

VALUE_NOISE = 1e-5  # how far the value may seem to fall on a step that is taken where it is FLAT
SHORTENING = 0.4  # the share of a rejected step that is tried next
STIFF = 1e4  # a multiple of the curvature that holds a parameter in place
MAX_EVALUATIONS = 400  # in one climb
