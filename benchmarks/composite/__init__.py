"""Problems with terms on Kx: their answers beside Clarabel's, and their speed."""
