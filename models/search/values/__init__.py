"""The search for underactuated bodies: vertices at visited states, and values spread over their edges."""
