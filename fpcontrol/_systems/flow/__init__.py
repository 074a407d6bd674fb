"""What a gas and shallow water share: a carrier with its momenta and tracers."""
