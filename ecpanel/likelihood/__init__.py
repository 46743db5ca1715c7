"""From rows and a covariance's parameter blocks to a likelihood, its maxima and its objective.

It knows no covariance structure by name. Units supply cross-products: `pooled` for random
intercepts, `iterative` if those have very many levels, and `units` for every other model. One
`absorber` removes the crossed effects, and one `search` finds the maxima.
"""
