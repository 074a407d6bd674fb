"""The intersection of two meshes, and the integrals of their basis functions over it."""
