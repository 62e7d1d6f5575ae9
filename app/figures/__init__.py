"""Pictures of runs and analyses. Importing any of these modules loads matplotlib."""
