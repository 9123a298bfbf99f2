"""EM for a given K: Gaussians, their forms and structures, the E-step and the criterion. It knows no search."""
