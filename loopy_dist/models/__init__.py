"""Message passing with a model that the user writes.

Start with `model`: it has `Model`, the `Neighborhoods` that a model is given, and the checks of
what it returns. `api` has the public `solve`. That first runs the model on a sample (`trial`), and
then has the engine sweep it (`block_model`). `chunks` prepares the batches of neighborhoods that
each call gets, and `result` has `Solution`.
"""
