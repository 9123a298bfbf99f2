"""Questions to a fitted mixture: what a new sample holds, and how sure the fit is."""
