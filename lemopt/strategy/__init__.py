"""How a whole run goes: from mesh to mesh, with trials of other topologies."""
