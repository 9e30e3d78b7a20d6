"""The parametric likelihood and its maximum, on arrays. Private."""
