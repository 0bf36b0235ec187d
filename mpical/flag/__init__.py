"""`mpical flag`: by selection, by geometry and time, and through AOFlagger."""
