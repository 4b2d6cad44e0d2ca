"""What a change to the noise would do: scaled noise, and the sites most worth retuning."""
