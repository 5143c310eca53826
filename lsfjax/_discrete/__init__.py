"""From a problem and a mesh to levels, their errors and their states. Everything here can be traced."""
