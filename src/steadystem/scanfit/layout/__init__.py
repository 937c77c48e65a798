"""How the pixels and the motion's unknowns are laid out for the kernels. It holds no modelling."""
