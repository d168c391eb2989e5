"""From a public function's arguments to one checked, flat problem that every solver shares."""
