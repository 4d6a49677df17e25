"""The GRNN loop in TensorFlow. Users import its Keras layers from `loopcert.training.keras`."""
