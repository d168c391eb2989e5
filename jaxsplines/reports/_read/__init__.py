"""From files to tables, each as its format holds it."""
