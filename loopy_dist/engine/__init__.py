"""The engine: it runs any model over blocks and batches, and knows none of them."""
