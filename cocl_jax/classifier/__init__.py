"""An encoder, a head and a calibration put together: fit, predict, save, load and export."""
