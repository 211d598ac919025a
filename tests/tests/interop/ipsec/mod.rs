//! ESP between real processes in network namespaces, checked by tshark, scapy and the kernel's own TCP and NAT.

mod algorithms;
mod calls;
mod lab;
mod nat;
mod privileges;
mod restart;
mod scapy;
mod wiretap;
