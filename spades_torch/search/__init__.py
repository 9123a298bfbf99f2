"""Choose K: the pool, the SPADES proposals, the moves and the polish."""
