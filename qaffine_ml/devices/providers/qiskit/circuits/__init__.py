"""From experiments to parametrised circuits in the gates of a chip."""
