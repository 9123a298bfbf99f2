"""What the command shows of a fit, in the terminal and in `report.html`."""
