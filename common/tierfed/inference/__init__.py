"""What second-order fitting of a GLM and its standard errors share."""
