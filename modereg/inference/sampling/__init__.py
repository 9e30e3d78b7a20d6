"""The sampling structures: one class for each kind of dependence between observations."""
