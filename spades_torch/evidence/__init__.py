"""How many independent observations some rows are. Fits, updates, compositions and the bootstrap all ask here."""
