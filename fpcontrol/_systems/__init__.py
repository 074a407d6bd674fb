"""Systems whose fields bound one another: each is a short description over the shared core."""
