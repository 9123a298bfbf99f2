"""Hand a fitted mixture to another library. One file for each receiver."""
