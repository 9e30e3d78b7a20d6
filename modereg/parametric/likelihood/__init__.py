"""The parametric likelihood and its maximisation, on arrays. Private."""
