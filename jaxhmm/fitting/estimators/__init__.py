"""The methods of estimation, each as `init` and `step`."""
