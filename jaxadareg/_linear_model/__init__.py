"""A head start for a `LinearModel`, from small problems on a working set of columns."""
