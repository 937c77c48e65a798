"""Tools that know nothing of microscopes: vector types, filters, sparse factors and threads."""
