"""Walking autograd's graph, and guarding against derivatives that would be wrong."""
