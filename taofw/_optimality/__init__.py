"""The one test of optimality, for every class of problems. docs/stopping.md states it for users.

`conditions` joins a class's optimality system into one complementarity problem. `newton` finds
Newton's step for it, by a `dense` decomposition or in a `krylov` subspace. From that step, `error`
estimates the error of x. `checks` looks for what derivatives cannot show, and `termination` judges.
Nothing here moves x: that is the loop's business.
"""
