"""Serial sections in atlas space (Puchades et al. 2019). Use it through `[sections]`."""
