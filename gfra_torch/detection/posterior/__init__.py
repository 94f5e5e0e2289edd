"""The Gaussian posterior of the channels given prior variances: the step that receivers repeat."""
