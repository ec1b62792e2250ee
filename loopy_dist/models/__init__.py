"""Message passing with a model that the user writes.

Start with `model`, which has the public `Model`, and `inputs`, which has the `Neighborhoods` that
its methods get. `api` has the public `solve`. That first runs the model on a sample (`trial`), and
then has the engine sweep it (`block_model`). `checking` guards every call of the user's code,
`chunks` prepares the neighborhoods of each call, `states` sums over the states of their pieces, and
`result` has `Solution`.
"""
