"""Find blended mixtures: components that share what their rows cannot pay for."""
