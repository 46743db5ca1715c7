"""The general engine: the likelihood of V = R + ZGZ', for any structures of R and of G.

A *unit* is a group of rows whose errors are independent of all others: an entity, a level of
another factor, or a single row. With V₀ the covariance of the errors and of the effects that lie
within the units, and D the dummies of the other effects,

    V = V₀ + DΓD'.

Units supply their cross-product of Y = [D, M] under V₀, and its derivatives: in `closed_form`, by a
filter, or from their own small `matrices`. `crossed` then absorbs the dummies, and `solution` turns
what is left into an expansion. Every row is times the root of its weight.

With independent errors, the parts also take `numerics.batches` of samples.
"""
