"""From the filter's estimates to a forecast: features, the regression and the regions."""
