"""What an MN must know of its network, and its forms: a CDC, device descriptions, a plant."""
