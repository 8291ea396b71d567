"""Model inputs. Training and the runtime share this code, so the two cannot drift apart."""
