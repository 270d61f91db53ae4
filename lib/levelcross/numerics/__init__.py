"""The engine: piecewise polynomials, measures, the upward march and transform inversion."""
