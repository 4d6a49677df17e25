"""The files of a certificate and of a training run."""
