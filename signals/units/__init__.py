"""Motor units: instantaneous and convolutive separation of EMG."""
